"""Starts `vsn`, which `python -m controller` is too."""

import gc


def main() -> None:
    # What the imports make lives to the end. Searching it for garbage, while it grows and again
    # at the exit, would take a quarter of a short command's time.
    gc.disable()
    from controller.cli.main import main as run

    gc.freeze()
    gc.enable()
    try:
        run()
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
