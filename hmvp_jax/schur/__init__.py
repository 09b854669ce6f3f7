"""The paper's reduction, on arrays alone: by slices for a full hierarchy, by index for the rest."""
