"""Queries of findings for the health tests."""


def get_codes(findings):
    return [finding.code for finding in findings]


def get_locations(findings, code):
    """Return the product (None for the whole portfolio) and the period of each finding with `code`."""
    locations = [finding.location for finding in findings if finding.code == code]
    return [(location.scope[-1] if location.scope else None, location.period) for location in locations]
