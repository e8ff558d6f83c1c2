"""Open populations: marked animals that survive, die, move and enter."""

FAMILIES = {
    "cjs": "cjs.family.CJS",
    "recovery": "recovery.family.Recovery",
    "jolly_seber": "jolly_seber.family.JollySeber",
    "multistate": "multistate.family.Multistate",
    "robust_design": "robust_design.family.RobustDesign",
    "live_dead": "live_dead.LiveDead",
    "known_fate": "known_fate.KnownFate",
    "nest_survival": "nest_survival.NestSurvival",
}
