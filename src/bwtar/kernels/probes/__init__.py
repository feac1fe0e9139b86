"""Quick measures of how data will code."""
