"""The papers' tables for real data, refitted from default starts."""

import argparse
import warnings

import pandas as pd

import paper_models
import pymc_laplace as pml
from replication import show
from study_h_likelihood import METHODS as H_LIKELIHOOD


def row(model, parameters, **arguments):
    """Estimates with their standard errors in brackets, and the log-likelihood."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*boundary", pml.LaplaceWarning)
        fit = pml.fit(model, small_sample=False, **arguments)
    found = fit.summary().filter(regex=rf"^({'|'.join(parameters)})(\[|$)", axis=0)
    cells = {name: f"{r.estimate:.4g} ({r.se:.3g})" for name, r in found.iterrows()}
    return {**cells, "loglik": f"{fit.loglik:.3f}"}


def rhizoctonia():
    """Evangelou, Zhu and Smith, Table 5; Bonat and Ribeiro, Table 1"""
    model = paper_models.rhizoctonia(pml.datasets.load("rhizoctonia"))
    methods = {
        "LA1": {"method": pml.Separable(1)},
        "LA2a": {"method": pml.Separable(2)},
        "LA2b": {"method": pml.Laplace2(cubic="diagonal")},
        "laplace": {},
        "ELA": {"method": "ela"},
        "AEMG": {"algorithm": "aemg"},
        "MCEMG": {"algorithm": "mcemg"},
    }
    return {k: row(model, ["beta", "nugget", "sill", "phi"], **v) for k, v in methods.items()}


def rongelap():
    """Bonat and Ribeiro, Tables 2 and 3"""
    data, names = pml.datasets.load("rongelap"), ["beta", "sill", "phi", "nugget", "alpha"]
    variants = {
        "Poisson": {},
        "Poisson, nugget": {"nugget": True},
        "negative binomial": {"negative_binomial": True},
    }
    return {
        f"{label}, {nu}": row(paper_models.rongelap(data, nu, **variant), names)
        for label, variant in variants.items()
        for nu in (0.5, 1.5, 2.5, "spherical")
    }


def rates():
    """Han and Lee, Table 4"""
    model = paper_models.rongelap_rates(pml.datasets.load("rongelap"))
    names = ["beta", "log_sill", "log_decay"]
    return {m: row(model, names, method=m, reml=True) for m in ("laplace", "laplace2", "ela")}


def salamander():
    """Han and Lee, Table 2"""
    model = paper_models.salamander_pooled(pml.datasets.load("salamander"))
    names = ["beta", r"sigma_\w+", r"rho_\w+"]
    return {m: row(model, names, method=m, reml=True) for m in ("laplace", "laplace2", "ela")}


def pump():
    """Ha (2009), Table 1"""
    model = paper_models.pump(pml.datasets.load("pump"))
    return {k: row(model, ["beta", "variance"], **v) for k, v in H_LIKELIHOOD.items()}


def main(argv=None):
    makers = {make.__name__: make for make in (rhizoctonia, rongelap, rates, salamander, pump)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=makers, default=list(makers))
    tables = {}
    for part in parser.parse_args(argv).parts:
        tables[part] = pd.DataFrame.from_dict(makers[part](), orient="index").fillna("")
        show(f"{part}: {makers[part].__doc__}", tables[part])
    return tables


if __name__ == "__main__":
    main()
