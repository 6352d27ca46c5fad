"""The paper's prior: total variation."""
