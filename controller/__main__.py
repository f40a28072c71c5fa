"""`python -m controller` is `vsn`."""

from controller.cli.main import main

if __name__ == "__main__":
    main()
