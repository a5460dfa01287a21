import mne
import numpy as np

from rtesi.head import template
from rtesi.head.electrodes import locate
from rtesi.head.mesh import RayCaster, fit_sphere, unit
from rtesi.head.sites import CAP_64
from rtesi.head.sources import template_sources


def centre_of(region):
    members = template.source_regions() == template.region_names().index(region)
    return template.source_positions()[members].mean(axis=0)


def test_the_cortex_has_642_sources_and_34_regions_on_each_side():
    positions, names = template.source_positions(), template.region_names()
    assert positions.shape == (1284, 3)
    assert positions[:642, 0].max() < 0.005
    assert positions[642:, 0].min() > -0.005
    assert [sum(name.endswith(side) for name in names) for side in ("-lh", "-rh")] == [34, 34]
    assert set(template.source_regions()) == set(range(-1, 68))


def test_regions_lie_where_anatomy_puts_them():
    assert centre_of("lateraloccipital-lh")[1] < -0.08
    assert centre_of("frontalpole-rh")[1] > 0.055
    assert centre_of("precentral-lh")[0] < -0.03
    assert centre_of("precentral-lh")[1] > centre_of("postcentral-lh")[1]


def test_c3_lies_over_the_left_central_cortex():
    c3 = locate(CAP_64)[CAP_64.index("C3")]
    nearest = np.linalg.norm(template.source_positions() - c3, axis=1).argmin()
    region = template.region_names()[template.source_regions()[nearest]]
    assert region in ("precentral-lh", "postcentral-lh")


def test_the_lead_field_has_the_sign_shape_and_size_of_mnes_spherical_one():
    electrodes = locate(CAP_64)
    centre, radius = fit_sphere(electrodes)
    positions = template.source_positions()
    inside = np.linalg.norm(positions - centre, axis=1) < 0.75 * radius
    normals = unit(template.template_array("source_normals")[inside])
    with mne.use_log_level("error"):
        info = mne.create_info(CAP_64, 100, "eeg")
        sites = dict(zip(CAP_64, electrodes, strict=True))
        info.set_montage(mne.channels.make_dig_montage(sites, coord_frame="head"))
        sources = mne.setup_volume_source_space(pos={"rr": positions[inside], "nn": normals})
        fwd = mne.make_forward_solution(info, None, sources, mne.make_sphere_model(centre, radius))
        spherical = mne.convert_forward_solution(fwd, force_fixed=True)["sol"]["data"]
    ours = template.lead_field(electrodes)[:, inside]
    ours, spherical = ours - ours.mean(axis=0), spherical - spherical.mean(axis=0)

    assert np.median((unit(ours.T) * unit(spherical.T)).sum(axis=1)) > 0.9
    assert 0.5 < np.median(ours.std(axis=0) / spherical.std(axis=0)) < 2


def test_a_region_is_the_signed_mean_of_its_own_sources():
    weights = template_sources().region_weights()
    np.testing.assert_allclose(np.abs(weights).sum(axis=1), 1)
    regions, sources = np.nonzero(weights)
    np.testing.assert_array_equal(template.source_regions()[sources], regions)


def test_a_ray_meets_the_nearest_surface_or_gives_nan_through_a_hole():
    corners, faces = np.vstack([np.eye(3), -np.eye(3)]), np.array([[0, 1, 2], [3, 1, 2]])
    vertices, triangles = np.vstack([2 * corners, corners]), np.vstack([faces, faces + 6])
    points = RayCaster(vertices, triangles).hits(np.array([[2.0, 1, 1], [1, -1, -1]])) @ vertices
    np.testing.assert_allclose(points, [[0.5, 0.25, 0.25], [np.nan] * 3])
