"""Generalised linear models, such as the logit. Start reading at `fit`.

A GLM has a linear predictor η = Xβ + offset, a mean μ that its link gives for η, and a deviance,
which is twice the log-likelihood that the fit falls short of a perfect one by. The deviance is
minimised by Newton's method, which for a GLM is iteratively reweighted least squares (IRLS).

    fit          the estimator: a sample, a read in waves, IRLS, and then the errors
    start        the first estimate, from the sample
    waves        the first read of all the rows, which improves the estimate as it goes
    irls         the loop, which asks an inner solver for each step
    plain        the inner solver that reads the gradient and the Hessian
    absorbed     the inner solver, and the estimator, for a model with absorbed effects
    derivatives  what a read sums for a step, with `design`, `deviance` and `hessians`
    working      each row as a weighted least-squares problem, for sandwiches and effects
    families     links, distributions, and each row's derivatives
    diagnostics  separation, and fits that do not converge
"""
