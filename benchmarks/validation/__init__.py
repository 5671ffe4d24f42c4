"""The experiments of the paper at full size, and the page that reports them."""
