"""A logistic regression on the linked features, with both sides on the target's scale, as CellTypist does it."""

from exchange import serve
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

#: Scaled values are cut off here, so that a rarely detected feature can't decide alone.
LARGEST = 10


def transfer(source_linked, target_linked, labels, **_):
    scaler = StandardScaler().fit(target_linked)
    source, target = (scaler.transform(side).clip(max=LARGEST) for side in (source_linked, target_linked))
    model = LogisticRegression(max_iter=1000).fit(target, labels)
    return {"predicted": model.predict(source), "probability": model.predict_proba(source).max(axis=1)}


serve(transfer)
