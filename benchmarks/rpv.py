"""RPV on the flux sites' real series, and its error bars on the simulator."""

import numpy as np

from kit import fluxnet
from kit.measuring import quiet, real_data
from kit.simulated import rpv_coverage


def main():
    quiet()
    sites = {name: fluxnet.read_site(real_data(), name) for name in fluxnet.site_names(real_data())}
    for band in ("red", "nir"):
        errors = {
            name: found for name, site in sites.items() if (found := fluxnet.prediction_errors(site, band))
        }
        median = np.median([ours / kernels for _, kernels, ours, _ in errors.values()])
        dry = ", ".join(
            f"{name} {errors[name][2] / errors[name][0]:.2f}" for name in ("US-Cop", "AU-ASM", "SD-Dem")
        )
        print(f"RPV {band}: RMSE {median:.2f} of Ross-Li's on the median of {len(errors)} sites")
        print(f"RPV {band}: RMSE over the window mean's: {dry}")
        forest = sites["DE-Hai"]
        flag = fluxnet.retrieve(forest, band).flag[~forest.windows(forest.snow).any(axis=0)]
        print(
            f"RPV {band}, DE-Hai: {np.mean(flag < 10):.0%} of windows, {np.mean(flag == 2):.0%} by widening"
        )
        print(f"RPV {band}, DE-Hai: widened rho covered {fluxnet.widened_agreement(forest, band):.0%}")
    for cloudiness in (0.2, 0.42, 0.75):
        print(
            f"RPV 95% intervals at {cloudiness:.0%} cloud hold (rho, k, theta):",
            rpv_coverage(cloudiness, 60).round(3),
        )


if __name__ == "__main__":
    main()
