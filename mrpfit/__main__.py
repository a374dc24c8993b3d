"""The command line, as `python -m mrpfit`."""

from mrpfit.cli.main import main

if __name__ == "__main__":
    main(prog_name="mrpfit")
