"""``python -m memkern``."""

from memkern.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
