"""Runs the mecnet command for `python -m mecnet`."""

from mecnet.cli.main import main

if __name__ == "__main__":
    main()
