"""From Kubernetes objects to the model: readers, protections and fit."""
