"""The dashboard: read-only pages, their JSON, metrics and the products, over HTTP."""
