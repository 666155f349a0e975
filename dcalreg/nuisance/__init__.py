"""The initial fits: links, folds, cross-fitted lasso and outside learners."""
