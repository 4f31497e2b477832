"""One run, without any help from the user. Each stage is a module here, and fills in more of a `Detection`:

prepare (with align) → fit (with prior, train and callbacks) → score → refine → threshold → kinds
→ evaluate (with judge)
"""
