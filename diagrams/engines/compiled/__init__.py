"""Steps a fully traced diagram in batches, in CasADi's virtual machine or as C."""
