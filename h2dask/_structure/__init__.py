"""The integers known before any number is computed: tree, near and far lists, colors."""
