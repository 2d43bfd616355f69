"""Pure JAX: Newton's method, one stage, and the two-stage sandwich. No pandas, no printing."""
