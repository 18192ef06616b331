"""`python -m tilereg`."""

from tilereg.cli import main

if __name__ == "__main__":
    main(prog_name="tilereg")
