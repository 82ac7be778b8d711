"""`python -m tilewatchd` is the `tilewatch` command."""

from tilewatchd.cli import main

if __name__ == "__main__":
    main(prog_name="tilewatch")
