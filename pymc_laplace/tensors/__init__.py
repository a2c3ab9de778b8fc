"""PyTensor graphs, evaluated and examined without a compiler."""
