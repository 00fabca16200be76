from benchmarks.joint_real import mangyshlak, wells


def test_terms_bring_the_wells_sequence_to_its_calibrated_places(reference_data):
    errors_km, result = wells(reference_data)
    assert (result.origins["status"] == "converged").all()
    assert errors_km["alone"].median() > 3 * errors_km["joint"].median()
    assert errors_km["joint"].median() < 1.5 and errors_km["joint"].max() < 8
    wrong_day = result.arrivals.query("residual_s < -80000")
    assert wrong_day["reason"].tolist() == ["outlier"] * 5


def test_any_mangyshlak_shot_brings_the_other_two_closer(reference_data):
    errors_km = mangyshlak(reference_data)
    assert errors_km.drop(columns="alone").lt(errors_km["alone"], axis="index").all(axis=None)
