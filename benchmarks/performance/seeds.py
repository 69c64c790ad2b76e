"""The verdict on training targets, which depend on the seed."""


def meets_quota(outcomes: dict[str, list[bool]]) -> bool:
    """Print how many seeds met each target, and say whether at least 4 of 5 met every one."""
    print()
    for name, passed in outcomes.items():
        print(f"{name}: {sum(passed)} of {len(passed)} seeds met the target.")
    return all(5 * sum(passed) >= 4 * len(passed) for passed in outcomes.values())
