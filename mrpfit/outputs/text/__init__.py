"""The tables that go to standard output."""
