"""Model inputs from survey data: one folder for each estimator."""
