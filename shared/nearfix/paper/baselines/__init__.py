"""The estimators that the paper compares itself with. `nearfix.baselines` exports them."""
