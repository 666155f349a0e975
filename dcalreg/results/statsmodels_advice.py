"""What to use in place of the members of statsmodels' results that ours do not have."""

_ADVICE = {
    "summary2": "Use summary(), or summary_frame() for the effects as a DataFrame.",
    "rsquared rsquared_adj prsquared pseudo_rsquared ssr ess centered_tss uncentered_tss "
    "mse_model mse_resid mse_total scale deviance pearson_chi2": (
        "The fit estimates effects, not one regression of the outcome. For how well the controls "
        "predict, see nuisance_loss."
    ),
    "aic bic llf llnull llr llr_pvalue info_criteria compare_lr_test": (
        "The fit has no likelihood. Compare initial fits by nuisance_loss, and test effects with "
        "wald_test()."
    ),
    "predict get_prediction": (
        "The initial fits are not kept, so new rows cannot be predicted. For the fitted values of "
        'the rows used, see nuisance; for mean outcomes, give the model estimand="means".'
    ),
    "HC0_se HC1_se HC2_se HC3_se cov_HC0 cov_HC1 cov_HC2 cov_HC3": (
        'Choose the errors in the fit, as in fit(cov_type="HC1"), and read bse or cov_params().'
    ),
    "normalized_cov_params": "Use cov_params().",
    "fvalue f_pvalue compare_f_test compare_lm_test": (
        "To test all the effects together, use f_test(list(results.params.index)). The controls' "
        "coefficients are not estimated, so they cannot be tested."
    ),
    "df_model": "len(results.params) counts the effects, and summary() the controls.",
    "get_margeff": "params are already effects on the outcome's own scale, whatever the family.",
    "get_influence outlier_test": "See most_influential(), or influence for every row.",
    "t_test_pairwise": 'Give t_test() the differences, as in t_test("a = b, a = c, b = c").',
    "load": "Use dcalreg.load(path).",
}

ADVICE = {member: advice for members, advice in _ADVICE.items() for member in members.split()}
