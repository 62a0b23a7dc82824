"""The paper's first application: job training and earnings in the National JTPA Study.

Usage: python examples/jtpa.py [folder for the LaTeX table and the plot, by default build/jtpa]
"""

import sys
from pathlib import Path

import numpy as np
import statsmodels.formula.api as smf

import retire

FORMULA = "earnings ~ enrolled + male + hsged + black + hispanic + married + wkless13"
LEVELS = [0.1, 0.5, 0.9]
LABELS = {
    "enrolled": "enrolled in services",
    "hsged": "high school or GED",
    "wkless13": "worked less than 13 wks",
}


def main(folder):
    model = smf.retire(FORMULA, retire.datasets.fetch_jtpa())
    process = model.fit_expectiles(LEVELS)
    for fit in process:
        print(fit.summary(), "\n")

    table = process.table(labels=LABELS, drop=["Intercept"])
    print("The paper's table", table, "", table.as_latex(), "", sep="\n")
    print("Is the effect of training the same at all levels?")
    print(process.test_equal_slopes("enrolled"), "\n")

    by_site = model.fit_expectiles(LEVELS, cov_type="jackknife", cov_kwds={"groups": "site"})
    print("Errors clustered by site", by_site.table("se", labels=LABELS), sep="\n")
    print(by_site.test_equal_slopes("enrolled"), "\n")

    folder.mkdir(parents=True, exist_ok=True)
    (folder / "table.tex").write_text(table.as_latex(caption="Expectiles of 30-month earnings"))
    model.fit_expectiles(np.linspace(0.05, 0.95, 19)).plot().savefig(folder / "coefficients.png")
    print(f"Wrote table.tex and coefficients.png to {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "build/jtpa"))
