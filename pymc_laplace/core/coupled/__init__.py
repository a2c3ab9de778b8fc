"""Effects in several parameters of a family, whose predictors one density couples."""
