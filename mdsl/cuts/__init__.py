"""Value functions made of cuts, pools of duals, and deciding by them. Methods and policies share these."""
