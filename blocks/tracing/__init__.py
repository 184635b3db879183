"""Records the NumPy code of a block, and turns the record into a CasADi function. Not a public interface.

`inspection` runs a block on `symbols`; a user's block as one of the `copies`, so that its `hidden_state` shows and
stays as it was. Each operation goes into a `record`, which `functions` hands to CasADi through `lowering`.
What NumPy's functions do to symbols is in `numpy_rules`, which builds on this folder and is loaded by `blocks`.
"""
