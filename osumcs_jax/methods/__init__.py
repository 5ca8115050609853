"""Each method as a design and an estimator, and the one loop over waves that studies and sweeps share."""
