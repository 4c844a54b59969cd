"""One reader for each format. All of them return `Contents`, and `table` chooses between them."""
