softpool completions fish | source
