"""Methods that reweight those who have not switched: IPCW and the marginal structural model."""
