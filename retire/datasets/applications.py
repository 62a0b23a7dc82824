"""The data of the paper's two applications."""

import pandas as pd

from retire import checks
from retire.datasets.download import RemoteFile

JTPA = RemoteFile(
    "jtpa.csv",
    "https://raw.githubusercontent.com/fditraglia/fditraglia.github.io/"
    "b6bd54d7a01ec70e6c9446e9cbfcabb3683e9d3c/data/jtpa.csv",
    "7bcb4a6489510d12569653775d163a37fb6179f9040ea8990bfabb7823b3b66b",
)
INDIA = RemoteFile(
    "india.rda",
    "https://raw.githubusercontent.com/cran/quantreg.nonpar/"
    "c314d6cfbc15545b602ca90be46f2a2a7627ed2a/data/india.rda",
    "fd2e9676e69a5f35f6adfb19bac078bf869785fec70ef1e513765733d60aac0a",
)


def fetch_jtpa() -> pd.DataFrame:
    """Load the National JTPA Study: 11,204 adults who applied for job training.

    The file is downloaded once (extra ``data``) and cached. If the environment variable
    ``RETIRE_DATA_DIR`` names a folder, that is used in place of the cache.

    Returns
    -------
    DataFrame
        ``earnings`` over 30 months, ``offered`` and ``enrolled`` (training), ``male``, ``hsged``,
        ``black``, ``hispanic``, ``married``, ``wkless13``, ``age``, ``site``, and the file's other
        columns apart from record ids and birth dates. ``hsged``, ``married`` and ``wkless13`` hold
        imputed fractions.

    References
    ----------
    Abadie, A., Angrist, J. and Imbens, G. (2002). Econometrica 70(1), 91-117.
    """
    names = {"training": "enrolled", "sex": "male", "hsorged": "hsged", "assignmt": "offered"}
    return pd.read_csv(JTPA.fetch()).drop(columns=["recid", "bdate"]).rename(columns=names)


def fetch_india() -> pd.DataFrame:
    """Load the heights of 37,623 Indian children, from the Demographic and Health Survey.

    This is the data of Koenker (2011), as shipped in the R package quantreg.nonpar (GPL >= 2). It
    is fetched as in :func:`fetch_jtpa`.

    Returns
    -------
    DataFrame
        ``cheight`` and 20 covariates, the factors as Categoricals with the source's level order.
        The paper's ``deadchildren`` is not in this copy.
    """
    rdata = checks.optional_module("rdata", "data")
    frame = rdata.read_rda(INDIA.fetch())["india"].reset_index(drop=True).rename(columns=str)
    return frame.astype(dict.fromkeys(frame.select_dtypes("integer"), "int64"))
