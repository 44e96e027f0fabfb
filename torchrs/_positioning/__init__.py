"""From measurements of the lines of sight to an estimate. Nothing here knows which front end made them."""
