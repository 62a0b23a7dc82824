"""The paper's second application: which covariates move the height of Indian children."""

import statsmodels.formula.api as smf

import retire

INTERACTED = [
    *("cage", "breastfeeding", "csex", "ctwin", "mbmi"),
    *("mage", "medu", "edupartner", "munemployed", "mresidence"),
]
FORMULA = f"cheight ~ ({' + '.join(INTERACTED)}) ** 2 + ."
LEVELS = [0.1, 0.5, 0.9]
PAPERS_ALPHA = 0.035


def load():
    """The data, with the baselines fixed: a penalised fit depends on them."""
    data = retire.datasets.fetch_india()
    for name in data.select_dtypes("category"):
        if name in INTERACTED:
            data[name] = data[name].cat.codes
        else:
            data[name] = data[name].cat.reorder_categories(sorted(data[name].cat.categories))
    return data


def main():
    data = load()
    models = [smf.retire(FORMULA, data, tau=tau) for tau in LEVELS]

    def fit_all(alpha):
        fits = [model.fit_regularized(alpha, standardize=False) for model in models]
        selected = set().union(*(fit.active for fit in fits)) - {"Intercept"}
        print(f"alpha = {alpha:.4g}: {len(selected)} terms are selected at some level")
        print("converged:", [fit.converged for fit in fits])
        print(retire.table(fits, "coef", digits=3), "\n")

    fit_all(PAPERS_ALPHA)

    # The paper takes one alpha for all levels: the largest of the cross-validated ones.
    options = {"criterion": "expectile", "rule": "1se", "standardize": False, "n_jobs": -1}
    chosen = [model.fit_cv(alpha_min_ratio=1e-7, **options).alpha for model in models]
    print("Cross-validated alphas:", ", ".join(f"{alpha:.4g}" for alpha in chosen))
    fit_all(max(chosen))


if __name__ == "__main__":
    main()
