"""The one builder of cone programs, in which every block writes itself."""
