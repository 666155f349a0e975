"""The paper's own estimators, on three rotated samples."""
