import diffmc as dm

dm.setup()
model = dm.BlackScholes(spot=100, vol=0.2, rate=0.05)
call = dm.European(strike=100, expiry=1)

result = dm.mlmc(model, call, key=0, tol=0.1, scheme="milstein")
result.value, result.stderr, result.bias, result.rmse
print(result.levels)  # paths, means, variances and rates

study = dm.mlmc_study(model, call, key=0, scheme="milstein", max_level=3, sampler=dm.Sobol())
study.levels.beta, study.levels.kurtosis, study.levels.consistency
figure = dm.plot.multilevel(study)  # needs matplotlib
