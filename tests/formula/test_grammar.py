"""Random formulas on random frames give statsmodels' design for the formula written out."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

N = 90
# Ours may read a formula with odd names; statsmodels gets these plain ones.
NAMES = {
    "y": ["y", "yield", "the y", "y.1"],
    "u": ["u", "net income", "Sepal.Length", "I"],
    "v": ["v", "class", "2020", "é"],
    "k": ["k", "C", "it's", "a+b"],
    "g": ["g", "a:b", "Q", "lambda"],
    "e": ["e", "np", "(e)"],
}
FACTORS = [
    *("<u>", "<v>", "<k>", "<g>", "<e>", "C(<k>)", "C(<g>, Sum)", "C(<k> // 2)", "np.log(<v>)"),
    *(
        "I(<u> ** 2)",
        "I(<u> * <k>)",
        "center(<v>)",
        "bs(<v>, df=3)",
        "I(<u> > 0)",
        "I(<e> >= 'mid')",
    ),
    *("I(<g> == 'b')", "I(<u>.fillna(0))", "I(<v>.groupby(level=0).transform('mean'))"),
]
INDEXES = {
    "range": lambda g: pd.RangeIndex(N),
    "shuffled": lambda g: pd.Index(3 * g.permutation(N)),
    "repeated": lambda g: pd.Index(g.integers(0, 9, N)),
    "text": lambda g: pd.Index([f"r{j % 30}" for j in range(N)]),
    "dates": lambda g: pd.DatetimeIndex(g.permutation(pd.date_range("2020", periods=N))),
    "panel": lambda g: pd.MultiIndex.from_product([range(15), range(6)]),
}
DTYPES = {
    "plain": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "objects": lambda frame: frame.astype(dict.fromkeys("uvg", object)),
    "small": lambda frame: frame.astype({"k": "int8", "g": "category"}),
}

operands = st.sampled_from([*FACTORS, ".", "."])
products = st.recursive(
    operands,
    lambda inner: st.one_of(
        st.builds("{}{}{}".format, inner, st.sampled_from([":", "*", "/"]), operands),
        st.builds("({} {} {})".format, inner, st.sampled_from("++-"), inner),
        st.builds("({} + {})**2".format, operands, operands),
    ),
    max_leaves=3,
)
formulas = st.builds(
    lambda first, rest, end: "<y> ~ " + first + "".join(f" {s} {p}" for s, p in rest) + end,
    products,
    st.lists(st.tuples(st.sampled_from("++-"), products), max_size=3),
    st.sampled_from(["", "", " - 1", " + 0"]),
)


def _frame(generator, index, gaps):
    frame = pd.DataFrame(
        {
            "u": generator.normal(size=N),
            "y": generator.normal(size=N),
            "g": generator.permutation(list("abc") * 30),
            "v": generator.uniform(1, 3, N),
            "k": generator.permutation(np.arange(N) % 4),
            "e": pd.Categorical.from_codes(np.arange(N) % 3, ["low", "mid", "high"], True),
        }
    )
    for column in gaps:
        frame.loc[generator.choice(N, 3), column] = np.nan
    return frame.set_axis(INDEXES[index](generator))


def _written_out(formula):
    dotted = re.sub(r"(?<![\w>)])\.(?!\w)", "(u + g + v + k + e)", formula)
    return re.sub(r"<(\w)>", r"\1", dotted)


def _expected(formula, frame):
    """statsmodels' design, without the rows in which a comparison read a missing value."""
    # It loses the index under formulaic, so it gets the first level as a column.
    plain = frame.reset_index(drop=True).assign(first=frame.index.get_level_values(0))
    model = smf.ols(formula.replace("level=0", "first"), plain)
    positions = model.data.row_labels.to_numpy()
    compared = set(re.findall(r"I\((\w) (?:>|==)", " ".join(model.exog_names)))
    keep = frame[list(compared)].notna().all(axis=1).to_numpy()[positions]
    names = [name.replace("first", "level=0") for name in model.exog_names]
    return names, model.exog[keep], model.endog[keep], positions[keep]


@settings(max_examples=4 * settings().max_examples)
@given(
    formula=formulas,
    names=st.fixed_dictionaries({key: st.sampled_from(odd) for key, odd in NAMES.items()}),
    index=st.sampled_from(list(INDEXES)),
    dtypes=st.sampled_from(list(DTYPES)),
    gaps=st.sets(st.sampled_from("uyge")),
    seed=st.integers(0, 10**6),
)
def test_a_formula_means_what_it_does_in_statsmodels(
    engine, formula, names, index, dtypes, gaps, seed
):
    generator = np.random.default_rng(seed)
    frame = _frame(generator, index, sorted(gaps))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            labels, exog, endog, positions = _expected(_written_out(formula), frame)
        except Exception:
            assume(False)
    assume(0 < len(labels) < 400)

    def spelt(match):
        name = names[match[1]]
        return name if name.isidentifier() and generator.random() < 0.5 else f"Q({name!r})"

    data, ours = DTYPES[dtypes](frame).rename(columns=names), re.sub(r"<(\w)>", spelt, formula)
    model = smf.retire(ours, data, gamma=np.inf)
    assert_allclose(model.exog, exog, atol=1e-10)
    assert_allclose(model.endog, endog)
    assert smf.retire(re.sub(r"<(\w)>", r"\1", formula), frame).exog_names == labels

    fit = model.fit_regularized(0.02, penalty="l1", L1_wt=0.5)
    assert fit.fittedvalues.index.equals(data.index[positions])
    bare = pickle.loads(pickle.dumps(fit))
    bare.remove_data()
    for twin in fit, pickle.loads(pickle.dumps(bare)):
        assert_allclose(twin.predict(data).iloc[positions], fit.fittedvalues, atol=1e-10)

    order = generator.permutation(N)
    shuffled = smf.retire(ours, data.iloc[order], gamma=np.inf)
    assert shuffled.exog_names == model.exog_names
    rows = np.searchsorted(positions, order[np.isin(order, positions)])
    assert_allclose(shuffled.exog, model.exog[rows], atol=1e-10)
