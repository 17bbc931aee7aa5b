"""How often 95% intervals cover, over every integral and rare event, at 2^15 evaluations."""

import numpy as np

from benchmarks import events_table, harness, integrals_table

PROBLEMS = integrals_table.FIRST | integrals_table.SECOND | events_table.FIRST | events_table.SECOND

if __name__ == "__main__":
    arguments = harness.start(
        __doc__, 200, rtol="stop at this tolerance", only="names, with commas"
    )
    options = {"rtol": float(arguments.rtol)} if arguments.rtol else {}
    harness.header("problem", "coverage of unflagged runs", "flagged", "mean evaluations")
    table = []
    for name in arguments.only.split(",") if arguments.only else PROBLEMS:
        estimator, exact = PROBLEMS[name].estimator(), PROBLEMS[name].exact
        if options and not exact:
            continue  # no relative tolerance can be met at 0
        runs = [estimator(key=1000 + seed, n=2**15, **options) for seed in range(arguments.runs)]
        covered = [e.interval()[0] <= exact <= e.interval()[1] for e in runs if e.ok]
        table.append((np.mean(covered), 1 - len(covered) / len(runs)))
        harness.row([name, *table[-1], np.mean([e.n_evals for e in runs])])
    coverage, flagged = np.transpose(table)
    print(
        f"\nCoverage: mean {np.nanmean(coverage):.3f}, worst {np.nanmin(coverage):.3f}. "
        f"Flagged: mean {flagged.mean():.3f}, worst {flagged.max():.3f}."
    )
