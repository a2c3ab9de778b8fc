def evidence(survey, drawn, rng):
    return {"log_evidence": drawn.log_mass, "log_evidence_se": drawn.log_mass_se}
