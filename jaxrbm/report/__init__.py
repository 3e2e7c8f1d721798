"""Tables and plots. They know nothing of models or estimators."""
