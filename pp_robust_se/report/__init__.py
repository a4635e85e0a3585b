"""The words for people. Each result becomes one `Document`, which is shown as text, in a notebook
or as a page. So those three cannot disagree."""
