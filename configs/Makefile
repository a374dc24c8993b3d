# From a cosmology to a forecast: cosmology, mock, fit, sample, smhm, forecast.
#   make -f configs/Makefile
# Each command writes its summary.json last, so that is the target, and a second make does nothing.

MRPFIT ?= mrpfit
OUT ?= results/pipeline
CONFIGS := $(dir $(lastword $(MAKEFILE_LIST)))

# A fit that exits 3 has written its summary. This keeps make from taking that as done.
.DELETE_ON_ERROR:
.PHONY: all
all: $(OUT)/smhm/summary.json $(OUT)/forecast/summary.json

$(OUT)/cosmology/summary.json:
	$(MRPFIT) params-from-cosmo --z 0.1 -o $(@D)

$(OUT)/mock.h5: $(OUT)/cosmology/summary.json $(CONFIGS)mock_large_box.yaml
	$(MRPFIT) mock $(CONFIGS)mock_large_box.yaml --set mass_function=$< -o $@

$(OUT)/fit/summary.json: $(OUT)/mock.h5
	$(MRPFIT) fit $< -o $(@D)

# --force starts afresh only if the mock has changed; a chain that was stopped is resumed.
$(OUT)/sample/summary.json: $(OUT)/mock.h5 $(OUT)/fit/summary.json
	$(MRPFIT) sample $< --force -o $(@D)

$(OUT)/smhm/summary.json: $(OUT)/sample/summary.json
	$(MRPFIT) smhm --set mass_function=$< -o $(@D)

$(OUT)/forecast/summary.json: $(OUT)/fit/summary.json $(CONFIGS)forecast_truncation.yaml
	$(MRPFIT) forecast $(CONFIGS)forecast_truncation.yaml --set mass_function=$< -o $(@D)
