import io

import numpy as np
import pytest
from PIL import Image
from scipy import fft, ndimage, optimize, signal
from skimage import data as samples

from harness.blurs import blur, correlation, defocus, page, psnr, shake, shift, streak
from re_dist.core.schedule import PLAIN, Step
from re_dist.deblurring import kernel as kernels
from re_dist.deblurring import measures, restore
from re_dist.deblurring.beliefs import FewShades
from re_dist.deblurring.canvas import Canvas, transfer
from re_dist.deblurring.estimate import _finish
from re_dist.deblurring.evidence import Evidence
from re_dist.deblurring.latent import solve_latent
from re_dist.deblurring.settings import named_method
from re_dist.deblurring.shapes import fit_shapes
from re_dist.deblurring.step import Alternation, Prior
from re_dist.deblurring.trial import Trial, find_warnings, try_kernel

pytestmark = pytest.mark.filterwarnings("error")

KERNEL = shake(11, 3).astype(np.float32)
BLURRED = (blur(page((64, 80), 0), KERNEL) / 255).astype(np.float32)


def test_the_transfer_function_convolves_rather_than_correlates():
    product = fft.rfft2(BLURRED) * transfer(KERNEL, BLURRED.shape)
    expected = ndimage.convolve(BLURRED, KERNEL, mode="wrap")
    np.testing.assert_allclose(fft.irfft2(product), expected, atol=1e-5)


def plain_splitting(data, kernel, weight, intensities):
    def spectrum(stencil):
        point = np.zeros(data.shape)
        point[0, 0] = 1
        return np.fft.fft2(ndimage.convolve(point, np.array(stencil, float), mode="wrap"))

    blur, across, down = map(spectrum, (kernel, [[1, -1, 0]], [[1], [-1], [0]]))
    image = data
    for threshold in 0.5 ** np.arange(1, 13):
        beta = weight / threshold
        anchor = min(beta, 8)
        u, v = np.roll(image, -1, 1) - image, np.roll(image, -1, 0) - image
        kept = u**2 + v**2 >= threshold
        top = blur.conj() * np.fft.fft2(data)
        top += beta * (across.conj() * np.fft.fft2(u * kept) + down.conj() * np.fft.fft2(v * kept))
        bottom = abs(blur) ** 2 + beta * (abs(across) ** 2 + abs(down) ** 2)
        if intensities:
            top += anchor * np.fft.fft2(image * (image**2 >= weight / anchor))
            bottom += anchor
        image = np.fft.ifft2(top / bottom).real
    return image


@pytest.mark.parametrize("intensities", [False, True])
def test_the_fused_l0_solver_matches_its_plain_twin(intensities):
    canvas = Canvas(BLURRED.shape, 11)
    data = canvas.extend(BLURRED)
    blur = transfer(KERNEL, canvas.shape)
    found = solve_latent(canvas, data, fft.rfft2(data), blur, 4e-3, intensities)
    assert found.dtype == np.float32
    assert np.abs(found - plain_splitting(data, KERNEL, 4e-3, intensities)).mean() < 1e-3


def test_the_kernel_fit_matches_non_negative_least_squares():
    rng = np.random.default_rng(0)
    edges, seen = rng.normal(size=(2, 24, 24))
    shifts = [np.roll(edges, (i, j), (0, 1)).ravel() for i in range(-2, 3) for j in range(-2, 3)]
    design = np.array(shifts).T
    ridge = np.vstack([design, np.sqrt(30) * np.eye(25)])
    expected, _ = optimize.nnls(ridge, np.r_[seen.ravel(), np.zeros(25)])
    gram = signal.correlate(np.pad(edges, 4, "wrap"), edges, "valid")
    found = kernels.fit(kernels.identity(5), gram, (design.T @ seen.ravel()).reshape(5, 5), 30)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-5)


def test_centring_moves_the_centre_of_mass_to_the_middle():
    kernel = np.zeros((9, 9))
    kernel[1, 5:8] = 1 / 3
    centred, offset = kernels.centre(kernel, 5)
    assert offset == (-3, 2)
    np.testing.assert_allclose(centred[2], [0, 1 / 3, 1 / 3, 1 / 3, 0])


def test_centring_does_not_cut_off_a_faint_tail():
    kernel = np.zeros((7, 7))
    kernel[3] = [0.88, *[0.02] * 6]
    np.testing.assert_array_equal(kernels.centre(kernel, 7)[0], kernel)


def test_cleaning_drops_specks_and_keeps_a_second_image():
    kernel = np.zeros((9, 9))
    kernel[1, 1], kernel[7, 7], kernel[1, 7] = 3, 1, 0.1
    cleaned = kernels.clean(kernel)
    assert (cleaned[1, 1], cleaned[7, 7], cleaned[1, 7]) == (0.75, 0.25, 0)
    assert not kernels.is_point(np.where(cleaned > 0, 0.5, 0))


def test_a_round_reports_the_objective_on_the_data_and_not_on_their_expansion():
    solver = Alternation(BLURRED, KERNEL, Prior(4e-3, intensities=True), 1.0)
    solver.advance(PLAIN)
    error = solver.advance(Step(alpha=3, p=0.2, mu=0.3)).error
    image, frame = solver.latent.astype(float), np.s_[:64, :80]
    misfit = ndimage.convolve(image, solver.kernel, mode="wrap")[frame] - BLURRED
    gradients = (np.roll(image, -1, 0) - image) ** 2 + (np.roll(image, -1, 1) - image) ** 2
    count = (gradients[frame] >= 2e-4).sum() + (image[frame] ** 2 >= 2e-4).sum()
    expected = (misfit**2).sum() + 4e-3 * count + 2 * (solver.kernel**2).sum()
    assert error == pytest.approx(expected, rel=1e-3)


def test_weighting_the_data_by_mu_is_dividing_the_priors_by_it():
    weighted = Alternation(BLURRED, KERNEL, Prior(2e-3, True, 2), 1.0)
    divided = Alternation(BLURRED, KERNEL, Prior(8e-3, True, 8), 1.0)
    weighted.advance(Step(mu=0.25))
    divided.advance(PLAIN)
    np.testing.assert_array_equal(weighted.kernel, divided.kernel)


def test_the_cost_prefers_the_true_kernel_to_none_and_to_its_mirror_image():
    true, *wrong = (
        try_kernel(BLURRED, kernel).cost
        for kernel in (KERNEL, kernels.identity(11), KERNEL[::-1, ::-1])
    )
    assert true < min(wrong)


def test_refining_thins_a_thick_kernel_and_raises_its_likelihood():
    blurred = (blur(page((120, 120), 0, size=30), KERNEL, 0.004) / 255).astype(np.float32)
    thick = ndimage.gaussian_filter(KERNEL, 0.8)
    kept, refined = (Evidence(blurred, thick, 0.004) for _ in range(2))
    kept.settle(14)
    refined.settle(4)
    refined.refine(10)
    assert refined.cost < kept.cost
    assert 1 - correlation(refined.kernel, KERNEL) < (1 - correlation(thick, KERNEL)) * 2 / 3
    assert correlation(refined.kernel, KERNEL) > 0.95


def test_trimming_keeps_the_faint_rim_of_a_kernel_and_drops_strays():
    kernel = np.zeros((7, 7))
    kernel[3, 3], kernel[2, 3], kernel[0, 0] = 99, 1, 1
    trimmed = kernels.trim(kernel)
    assert (trimmed[3, 3], trimmed[2, 3], trimmed[0, 0]) == (0.99, 0.01, 0)


def test_few_shades_mend_a_pages_kernel_and_raise_its_likelihood():
    blurred = (blur(page((120, 120), 0), KERNEL, 0.004) / 255).astype(np.float32)
    thin = KERNEL**2 / np.square(KERNEL).sum()
    kept, refined = (Evidence(blurred, thin, 0.005, FewShades) for _ in range(2))
    kept.settle(20)
    refined.settle(4)
    refined.refine(16)
    assert refined.cost < kept.cost
    assert np.linalg.norm(refined.kernel - KERNEL) < np.linalg.norm(thin - KERNEL) * 2 / 3


def test_a_last_refinement_that_runs_away_is_undone():
    best, blob = try_kernel(BLURRED, KERNEL), ndimage.gaussian_filter(KERNEL[::-1], 3)
    assert kernels.correlation(blob, KERNEL) == pytest.approx(correlation(blob, KERNEL), abs=1e-5)

    def flatter(kernel):
        return Trial(kernel, best.image, best.costs / 2)

    assert _finish(lambda *_, **__: (blob, -9.0), flatter, best, None) is best


def test_a_page_is_one_shade_with_thin_marks():
    letters = page((100, 100), 0) / 255
    blot = np.pad(np.zeros((50, 50)), 25, constant_values=1)
    assert measures.is_page(letters) and measures.is_page(0.6 - letters / 2)
    assert not measures.is_page(letters * np.linspace(0.6, 1, 100))
    assert not measures.is_page(blot)
    assert not measures.is_page(samples.camera() / 255)


@pytest.mark.parametrize("kernel", [streak(4, 90), streak(13, 115), defocus(4.4)])
def test_lines_and_discs_are_found_from_the_spectrum_alone(kernel):
    walk = np.random.default_rng(0).normal(size=(200, 200))
    cloud = ndimage.gaussian_filter(walk, 4) + walk / 10
    shapes = fit_shapes(ndimage.convolve(cloud, kernel).astype(np.float32), 17, 1e-4)
    assert max(correlation(shape, kernel) for shape in shapes) > 0.95


def test_balancing_widens_the_window_to_keep_a_tail():
    kernel = np.zeros((5, 5))
    kernel[2, [0, 4]] = 0.75, 0.25
    np.testing.assert_array_equal(kernels.balanced(kernel)[3], [0, 0, 0.75, 0, 0, 0, 0.25])


def test_each_sign_of_failure_has_its_warning():
    def trial(shade, cost):
        return Trial(KERNEL, np.full((8, 8), shade), np.broadcast_to(cost, (8, 8)))

    none, good = trial(0, 1.0), trial(1, 0.5)
    assert find_warnings(good, [good, trial(0.9, 0.5), trial(-1, 0.9)], none) == ()
    assert "hardly better" in find_warnings(trial(1, 0.99), [], none)[0]
    assert "sharp in parts" in find_warnings(trial(1, np.r_[2, 2, np.zeros(6)]), [], none)[0]
    assert "different kernel" in find_warnings(good, [trial(-1, 0.51)], none)[0]
    assert (
        "in pieces"
        in find_warnings(Trial(np.diag([0.7, 0, 0.3]), good.image, good.costs), [], none)[0]
    )


def test_jpegs_errors_are_measured_although_they_have_no_grain():
    cloud = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(200, 200)), 3)
    image, file = np.rint(128 + 200 * cloud).astype(np.uint8), io.BytesIO()
    Image.fromarray(image).save(file, "JPEG", quality=60)
    stored = np.array(Image.open(file), float)
    error = (stored - image).std()
    assert error / 2 < measures.block_noise(stored) < 2 * error
    assert measures.block_noise(image.astype(float)) == measures.block_noise(BLURRED) == 0


def test_the_benchmark_sees_a_shift():
    sharp, kernel = page((90, 90), 0), streak(5, 30)
    assert shift(sharp, blur(sharp, kernel), kernel) < 0.1
    assert shift(np.roll(sharp, 2, 0), blur(sharp, kernel), kernel) == pytest.approx(2, abs=0.1)
    lopsided = np.pad(kernel, ((0, 2), (1, 1)))
    assert shift(sharp, blur(sharp, lopsided), lopsided) == pytest.approx(1, abs=0.1)
    assert shift(np.roll(sharp, -1, 0), blur(sharp, lopsided), lopsided) < 0.1


def test_the_baseline_gets_as_many_rounds_as_re_and_algorithm_1_keeps_the_weights():
    baseline = named_method("coarse-to-fine")
    assert baseline.schedule == (PLAIN,) * len(named_method("re-pyramid").schedule)
    assert named_method("re-pyramid", steps=0) == baseline
    first, second = (named_method(name).schedule[1] for name in ("algorithm1", "algorithm2"))
    assert (first.alpha, first.p, first.mu) == pytest.approx((4, 1 / 6, 1))
    assert (second.alpha, second.p, second.mu) == pytest.approx((4, 1 / 6, 0.2**0.99))


def test_tiles_leave_no_seams(monkeypatch):
    blurred = (blur(page((60, 400), 1), KERNEL)[None] / 255).astype(np.float32)
    smoothing = restore.choose_smoothing(blurred, KERNEL)
    whole = restore.restore(blurred, KERNEL, smoothing)
    monkeypatch.setattr(restore, "_TILE", 1)
    difference = np.abs(restore.restore(blurred, KERNEL, smoothing) - whole)
    assert 0 < difference[:, 11:-11].max() < 0.03


@pytest.mark.parametrize("kernel", [KERNEL, np.eye(9) / 9], ids=["shake", "diagonal"])
def test_the_noise_level_is_found_under_a_blurred_picture(kernel):
    smooth = ndimage.convolve(page((300, 300), 0) / 255, kernel)
    noisy = smooth + np.random.default_rng(0).normal(0, 0.02, smooth.shape)
    assert measures.noise_level(noisy) == pytest.approx(0.02, rel=0.1)


def test_the_crop_prefers_edges_in_all_directions_to_stronger_stripes_and_highlights():
    grey = np.full((400, 900), 0.4)
    grey[:, :250] = 0.9 * (np.arange(250) // 12 % 2)
    grey[:150, 300:500] = np.kron(np.indices((10, 10)).sum(axis=0) % 2, np.ones((15, 20)))
    grey[240:368, 700:828] = 0.2 + page((128, 128), 0, size=30) / 600
    rows, columns = measures.best_crop(grey, 128)
    assert abs(rows.start - 240) <= 32 and abs(columns.start - 700) <= 32
    assert grey[rows, columns].shape == (128, 128)


@pytest.mark.parametrize("shape", [(17, 4000), (4000, 17), (129, 200), (143, 145)])
def test_the_crop_stays_inside_any_shape(shape):
    rows, columns = measures.best_crop(np.random.default_rng(0).random(shape), 128)
    assert 0 <= rows.start < rows.stop <= shape[0]
    assert 0 <= columns.start < columns.stop <= shape[1]


def test_the_benchmark_scores_forgive_a_shift_and_nothing_else():
    sharp = page((60, 60), 0) // 2
    moved = np.roll(sharp, (2, -3), (0, 1)) + 5
    assert psnr(moved, sharp, 4) == pytest.approx(20 * np.log10(255 / 5))
    assert correlation(np.array([[0, 0, 1, 1]]), np.array([[1, 0]])) == pytest.approx(0.5**0.5)
