"""The models that Lightning trains. Only this folder imports it."""
