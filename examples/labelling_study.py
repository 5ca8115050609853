"""A three-wave study of obesity in NHANES, with self-reported obesity as the surrogate.

The measured outcome plays the laboratory. Between waves the study lives only in its file.
"""

import tempfile
from pathlib import Path

import osumcs_jax as ox

data = ox.load_nhanes()
laboratory = data.set_index("seqn")["obese"]
pool = data.drop(columns=["obese", "bmi"])

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "obesity.study"
    ox.Study.from_formula(
        "obese ~ age + female + race", pool, surrogate="obese_self", id="seqn", family="binomial"
    ).save(path)

    for wave in (1, 2, 3):
        study = ox.Study.load(path)
        ids = study.draw(200)
        study.save(path)

        # Days later, the labels come back.
        study = ox.Study.load(path)
        study.record(ids, laboratory[ids])
        study.save(path)

        if wave == 1:
            plan = study.plan(width=0.45, terms="female")
            print(plan.to_frame().round(3).to_string(index=False))
            print(f"A width of 0.45 needs {plan.needed} more labels; uniform, {plan.needed_uniform}.\n")

    print(study.status(), end="\n\n")
    print(study.fit().summary(ratios=True))
