"""The paths of the bundled Stan programs and example data."""

from pathlib import Path

from claimcast.core.validation import check_choice


def get_bundled_directory(name: str) -> Path:
    """Return a directory of the installed package, or of the checkout for an editable install."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parents[1] / name


def example_path(name: str) -> Path:
    """Return the path of a bundled example file.

    Args:
        name: Such as "nine_products_simulated" or "review.toml". A CSV file needs no suffix.

    Example:
        >>> cc.example_path("trygg_hansa_motor").name
        'trygg_hansa_motor.csv'
    """
    examples = {path.stem: path for path in sorted(get_bundled_directory("data").glob("*.csv"))}
    examples |= {path.name: path for path in sorted(get_bundled_directory("data").glob("*.toml"))}
    stem = str(name).removesuffix(".csv")
    check_choice("The example", stem, examples)
    return examples[stem]
