"""The dashboard: pages, their JSON, marks, metrics and the products, over HTTP."""
