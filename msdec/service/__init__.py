"""The decoding service: HTTP, live sensors and the page; and the reference sensor."""
