"""From customers to values: fitting, scoring, and the models as users meet and store them."""
