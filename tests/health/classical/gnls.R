# The figures in test_lines.py. Run from the top of the checkout: Rscript tests/health/gnls.R
library(nlme)

fit <- function(claims, rho, lam, iota) {
  claims$claim <- claims$claim / 1000 # in units, gnls never meets its stopping rule
  claims$t <- claims$year - max(claims$year) - 1
  claims$position <- claims$year - min(claims$year) + 1
  claims$variance <- (1 + iota * claims$t)^2 / claims$exposure
  correlation <- (1 - lam) * rho^abs(outer(1:5, 1:5, "-")) + lam
  model <- gnls(
    claim ~ a * (1 + b * t), claims,
    params = list(a ~ product - 1, b ~ 1),
    start = c(tapply(claims$claim, claims$product, mean), 0.03),
    correlation = corSymm(correlation[lower.tri(correlation)], ~ position | product, fixed = TRUE),
    weights = varFixed(~variance)
  )
  print(summary(model)$tTable[, 1:2], digits = 10)
  print(model$sigma, digits = 10)
}

claims <- na.omit(read.csv("data/nine_products_simulated.csv", stringsAsFactors = TRUE))
fit(claims, 0.6, 0.25, 0)
gaps <- c("T2 2013", "T2 2014", "T4 2015", "T7 2017")
fit(claims[!paste(claims$product, claims$year) %in% gaps, ], 0.7, 0.35, 0.04)

line <- lm(claim ~ year, claims[claims$product == "T8", ])
for (kind in c("confidence", "prediction")) {
  print(predict(line, data.frame(year = 2019), interval = kind, level = 0.8), digits = 10)
}
