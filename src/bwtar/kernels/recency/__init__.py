"""Second stages that rank bytes by how lately they came."""
