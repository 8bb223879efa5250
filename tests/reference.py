"""The textbook algorithms in plain NumPy, for one group of samples, sharing no code with ours."""

import numpy as np


def algorithm_3(A, y, iterations, noise_variance=None, epsilon=None):
    """A list of each iteration's values. `y` is (M,), or (L, M) for samples with one support."""
    M, N = A.shape
    U, singular_values, V = np.linalg.svd(A)
    Lambda = np.zeros((M, N))
    np.fill_diagonal(Lambda, singular_values)
    Phi = Lambda @ V
    r = U.conj().T @ np.atleast_2d(y).T
    L = r.shape[1]
    lambda_p = (Lambda @ Lambda.T @ np.ones(M))[:, None]
    tau_x, x, gamma, s = 1.0, np.zeros((N, L)), np.ones((N, 1)), np.zeros((M, L))
    eps = 0.001 if epsilon is None else epsilon
    lam = 1.0 if noise_variance is None else 1 / noise_variance
    history = []
    for _ in range(iterations):
        tau_p = tau_x * lambda_p
        p = Phi @ x - tau_p * s
        # Where tau_p is zero, so is p, and both lines tend to zero.
        inverse = np.divide(1, tau_p, out=np.full_like(tau_p, 1e300), where=tau_p > 0)
        v_h = 1 / (inverse + lam)
        h = v_h * (lam * r + p * inverse)
        if noise_variance is None:
            lam = M * L / (np.sum(np.abs(r - h) ** 2) + L * np.sum(v_h))
        tau_s = 1 / (tau_p + 1 / lam)
        s = tau_s * (r - p)
        tau_q = N / np.sum(lambda_p * tau_s)
        q = x + tau_q * (Phi.conj().T @ s)
        variance = tau_q / (1 + tau_q * gamma)
        tau_x = np.mean(variance)
        x = q / (1 + tau_q * gamma)
        numerator = eps + 1 if np.iscomplexobj(r) else 2 * eps + 1
        gamma = numerator / (np.mean(np.abs(x) ** 2, axis=1, keepdims=True) + tau_x)
        if epsilon is None:
            eps = 0.5 * np.sqrt(max(np.log(np.mean(gamma)) - np.mean(np.log(gamma)), 0))
        history.append(
            {
                "x": x.T.reshape(*np.shape(y)[:-1], N),
                "variance": variance[:, 0],
                "precision": gamma[:, 0],
                "noise_variance": 1 / lam,
                "epsilon": eps,
            }
        )
    return history


def mackay(A, y, iterations, noise_variance=None):
    """MacKay's SBL for `y (L, M)`: x, its variance and the noise variance after the last update."""
    (M, N), Y = A.shape, y.T
    power = np.mean(np.abs(Y) ** 2)
    g, noise = np.full(N, M * power / np.sum(np.abs(A) ** 2)), max(power / 100, noise_variance or 0)
    for _ in range(iterations + 1):
        inverse = np.linalg.inv(noise * np.eye(M) + (A * g) @ A.conj().T)
        S, Q = np.sum(A.conj() * (inverse @ A), 0).real, A.conj().T @ inverse @ Y
        x, d = g[:, None] * Q, g * S
        variance = g * (1 - d)
        noise = noise_variance or np.sum(np.abs(Y - A @ x) ** 2) / len(y) / (M - d.sum())
        g = g * np.mean(np.abs(Q) ** 2, 1) / S
    return x.T, variance, noise
