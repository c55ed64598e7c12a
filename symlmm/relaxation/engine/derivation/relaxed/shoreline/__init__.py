"""The relaxed step for shallow water, whose bed may be dry anywhere."""
